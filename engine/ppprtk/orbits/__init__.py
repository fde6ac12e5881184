"""Satellite positions and clocks: broadcast, precise and SSR-corrected."""
