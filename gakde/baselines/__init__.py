"""The estimators that the paper compares itself with. Each returns a `KernelMixture`."""

from gakde.baselines._plugin import plugin_kde
from gakde.baselines._rsde import rsde
from gakde.baselines._stagewise import stagewise

__all__ = ["plugin_kde", "rsde", "stagewise"]
