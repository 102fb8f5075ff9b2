"""`needs_julia` skips a test, with the reason, where the Julia engine cannot run."""

import pytest

from gridstep_bridge import runtime

needs_julia = pytest.mark.skipif(runtime.missing() is not None, reason=runtime.missing() or "")
