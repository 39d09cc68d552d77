"""Two normals mixed to have mean 0, a law that can be skewed and heavy-tailed."""

import pytensor.tensor as pt

from pmme._types import Tensor


def two_normals(
    log_sd: Tensor, share: Tensor, tail: Tensor, skew: Tensor
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Give the log weight, the mean and the variance of the narrow normal, then of the wide one.

    `log_sd` is the whole law's. `share` is the logit of the wide one's weight, `tail` is minus the
    logit of the ratio of their sds, and `skew` is the gap between their means, in wide sds.
    """
    weight, rest, ratio = pt.sigmoid(share), pt.sigmoid(-share), pt.square(pt.sigmoid(-tail))
    wide = pt.exp(log_sd) / pt.sqrt(rest * (ratio + weight * pt.square(skew)) + weight)
    gap, variance = skew * wide, pt.square(wide)
    return [(pt.log(rest), -weight * gap, ratio * variance), (pt.log(weight), rest * gap, variance)]
