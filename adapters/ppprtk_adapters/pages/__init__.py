"""The report and the live page: what they show, and the drawing code that they share."""
