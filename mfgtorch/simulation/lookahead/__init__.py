"""A policy's error, from how single agents would change one action if they looked ahead.

It fits no function of the state, so it shares no blind spot with a network or a basis.
"""

from mfgtorch.simulation.lookahead.estimate import ErrorEstimate, Lookahead, worst_of
