//! Finds a request's route.

mod letters;
mod meanings;
mod patterns;
mod table;

pub use self::table::Router;

#[cfg(test)]
mod tests;
