import jax
import pytest


@pytest.fixture(autouse=True)
def every_pass(monkeypatch):
    """Run the XLA pass that the other tests skip, because a kernel's rules must survive it.

    `XLA_FLAGS` is read only once. But with this setting JAX 0.10.2, the one version that takes the
    mark, replaces the list of disabled passes by rematerialisation alone.
    """
    name = "jax_compiler_enable_remat_pass"
    before = jax.config.values[name]
    monkeypatch.setenv(name.upper(), "false")
    jax.config.update(name, False)
    yield
    jax.config.update(name, before)
