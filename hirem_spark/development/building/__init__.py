"""From the input to the records: each step runs on an engine, bucket by bucket."""
