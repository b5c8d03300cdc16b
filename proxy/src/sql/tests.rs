//! Tests of splitting, classification and targets.
