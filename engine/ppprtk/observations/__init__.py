"""A receiver's epoch set against the satellites: its single point, its residuals, and which signals to use."""
