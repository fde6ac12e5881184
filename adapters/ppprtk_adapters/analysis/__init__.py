"""The commands that work on whole recordings: their inputs, reports and plots."""
