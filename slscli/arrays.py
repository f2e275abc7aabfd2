"""Names for the array types. Docstrings give the shapes, in this notation:

T  steps; states are x_0 … x_T and controls u_0 … u_{T−1}
n  size of the state            m  size of the control
r  slots for memory registers   N  however many steps or rows a call is about
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of float64
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
