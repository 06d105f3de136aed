"""The formula language: its grammar, its graph of operations, their derivatives and their evaluation."""
