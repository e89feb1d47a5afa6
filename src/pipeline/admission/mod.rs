//! From an inspected request to a permit.

mod ask;
mod authenticate;
mod challenges;
pub mod destination;
mod limits;
mod network;
mod other_routes;
mod overrides;
mod permit;

pub use self::ask::{certificate_status, refused_by, subject_in};
pub use self::authenticate::{Lifetime, authenticate};
pub use self::limits::Limiter;
pub use self::network::check_network;
pub use self::other_routes::check_other_routes;
pub use self::permit::{Admission, Permit, check_allowed};
