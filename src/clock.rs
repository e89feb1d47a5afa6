//! The wall clock.

/// Unix seconds.
pub fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}
