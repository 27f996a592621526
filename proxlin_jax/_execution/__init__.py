"""How solves run: in lanes, in chunks, as one CPU kernel, and with calls to the host."""
