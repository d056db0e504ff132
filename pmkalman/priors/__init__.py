"""The default priors that a `component` declares for its parameters."""

from pmkalman.priors.kinds import Location, Scale, Share
from pmkalman.priors.written import Units

__all__ = ["Location", "Scale", "Share", "Units"]
