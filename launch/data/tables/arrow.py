"""Arrow's functions on arrays, which are made when it is imported and so are unknown to a type checker."""

from typing import Any

import pyarrow.compute

compute: Any = pyarrow.compute
