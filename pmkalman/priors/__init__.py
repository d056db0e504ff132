"""Default priors for the parameters of your own components.

Pass them to `pmkalman.component`. `Scale`, `Share` and `Location` cover the usual kinds of
parameter. For any other kind, write a function that takes a `Units` and returns a distribution.
"""

from pmkalman.priors.kinds import Location, Scale, Share
from pmkalman.priors.written import Units

__all__ = ["Location", "Scale", "Share", "Units"]
