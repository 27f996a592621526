"""All the code that reads or rewrites a traced program."""
