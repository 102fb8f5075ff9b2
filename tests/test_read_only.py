"""An installation in which numba finds no folder to write to."""

import pytest
from numba.core import caching

from gridstep import compiled


def test_kernels_run_without_a_cache(monkeypatch):
    def refuse(_):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    compiled._warn_of_no_cache.cache_clear()
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR"):
        double = compiled.compiled(lambda x: 2 * x)
    assert double(21) == 42
