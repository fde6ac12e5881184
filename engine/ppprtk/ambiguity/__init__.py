"""Integer ambiguities: decorrelation, search, the bounded search and acceptance."""

from ppprtk.ambiguity.bounded import IntegerFix, bounded_ils, ils

__all__ = ["IntegerFix", "bounded_ils", "ils"]
