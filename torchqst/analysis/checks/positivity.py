"""Whether a fit by least squares is a state."""

from torchqst.errors import Notice, site_list
from torchqst.tensor import MPO, linalg

_NEGATIVE_WEIGHT = 1e-6
# Positivity is checked on the whole state up to the first dimension, else on windows of the second.
_WHOLE_DIMENSION, _WINDOW_DIMENSION = 1024, 64


def negativity_in_words(state: MPO) -> str | None:
    """On a long chain only short windows and the purity are checked, so None proves nothing."""
    n, d = state.n, state.d
    most = _WHOLE_DIMENSION if d ** min(n, 64) <= _WHOLE_DIMENSION else _WINDOW_DIMENSION
    width = max(w for w in range(1, 11) if w <= n and d**w <= most)
    weight, start = max(
        (
            -float(
                linalg.eigh(state.reduced(state.order[s : s + width]).to_dense())[0]
                .clamp_max(0)
                .sum()
            ),
            s,
        )
        for s in {*range(0, n - width, max(1, width // 2)), n - width}
    )
    if weight > _NEGATIVE_WEIGHT:
        where = (
            "" if width == n else f" on sites {site_list(state.order[start : start + width], ', ')}"
        )
        return f"its negative eigenvalues{where} add up to {-weight:.2g}"
    return "its purity is above 1" if state.log_purity() > _NEGATIVE_WEIGHT else None


def not_positive(state: MPO) -> Notice | None:
    if (reason := negativity_in_words(state)) is None:
        return None
    return Notice(
        "not_positive",
        f"The fit is not a positive operator: {reason}. Fidelities, entropies and negativities "
        "from it can leave their ranges. solver=mle gives a positive state.",
    )
