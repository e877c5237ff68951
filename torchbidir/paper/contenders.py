"""The receivers that the paper compares, with its constants."""

from torchbidir.receivers import (
    BidirectionalCG,
    BidirectionalNLMS,
    BidirectionalRLS,
    ConventionalCG,
    ConventionalNLMS,
    ConventionalRLS,
    MatchedFilter,
    Mixing,
    Receiver,
    Switching,
)
from torchbidir.receivers.mmse import KnownChannelMMSE

STEP_SIZE = 0.1
FORGETTING = 0.99
MIXING_FORGETTING = 0.95
POWER_FORGETTING = 0.99
ITERATIONS = 5

MMSE = "known-channel MMSE"
MATCHED = "matched filter"


def contenders() -> dict[str, Receiver]:
    """Return each receiver under the name that the figures give it."""
    nlms = BidirectionalNLMS(STEP_SIZE, "power", POWER_FORGETTING)
    cg = BidirectionalCG(forgetting=FORGETTING, iterations=ITERATIONS)
    rls = BidirectionalRLS(forgetting=FORGETTING)
    return {
        MMSE: KnownChannelMMSE(),
        MATCHED: MatchedFilter(),
        "conventional NLMS": ConventionalNLMS(STEP_SIZE, POWER_FORGETTING),
        "conventional CG": ConventionalCG(FORGETTING, ITERATIONS),
        "conventional RLS": ConventionalRLS(FORGETTING),
        "differential NLMS": nlms.replace(instants=2),
        "differential CG": cg.replace(instants=2),
        "differential RLS": rls.replace(instants=2),
        "bidirectional NLMS": nlms,
        "bidirectional CG": cg,
        "bidirectional RLS": rls,
        "bidirectional CG, mixing": cg.replace(weighting=Mixing(MIXING_FORGETTING)),
        "bidirectional CG, switching": cg.replace(weighting=Switching()),
    }
