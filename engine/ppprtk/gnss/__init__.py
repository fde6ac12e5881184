"""Time, frames, satellites, signals and the observation epoch."""
