"""Files, frames and streams to raw tables."""
