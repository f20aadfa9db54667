"""The few operations that the stages ask of an engine, and the in-process engine."""
