"""The model's constraints: one family in each file, with its equation.

The backends, the readout and the search for a failure's cause go through ``FAMILIES``, and name none.
"""

from diffopf.constraints.additions.family import Additions
from diffopf.constraints.balances import Balances
from diffopf.constraints.base import Constraints
from diffopf.constraints.levels import Levels
from diffopf.constraints.lines import Lines
from diffopf.constraints.outages import Outages
from diffopf.constraints.ramps import DcRamps, Ramps
from diffopf.constraints.reserves import ReserveRequirements
from diffopf.constraints.totals import TotalLimits

# Of the families that cannot all be met, the last in this order is blamed.
FAMILIES: tuple[type[Constraints], ...] = (
    Levels,
    Balances,
    Ramps,
    DcRamps,
    Lines,
    Outages,
    ReserveRequirements,
    TotalLimits,
    Additions,
)
