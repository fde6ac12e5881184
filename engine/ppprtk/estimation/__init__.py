"""Typed states, the Kalman update, outlier tests and the projection onto bounds."""
