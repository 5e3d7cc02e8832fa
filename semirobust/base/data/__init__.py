"""From formulas, frames and arrays to a Sample."""
