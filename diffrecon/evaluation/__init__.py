"""Figures of merit, records of convergence, and tests of significance."""

from diffrecon.evaluation._history import History, history
from diffrecon.evaluation._measures import (
    SSIM_WINDOW,
    bias_variance,
    contrast_recovery,
    fwhm,
    psnr,
    relative_error,
    ssim,
)
from diffrecon.evaluation._paired import (
    hit_ratio,
    hits,
    normal_test,
    pointwise_accuracy,
    sign_test,
    structural_accuracy,
)
from diffrecon.evaluation._uncertainty import region_deviation

__all__ = [
    "History",
    "bias_variance",
    "contrast_recovery",
    "fwhm",
    "history",
    "hit_ratio",
    "hits",
    "normal_test",
    "pointwise_accuracy",
    "psnr",
    "region_deviation",
    "relative_error",
    "sign_test",
    "ssim",
    "structural_accuracy",
]
