//! What a request's head says, and what else an upstream could take it for.

mod dropped;
mod methods;
mod reach;
mod reference;
mod request;

pub use self::dropped::without_dropped_parameters;
pub use self::methods::query_overrides;
pub use self::reach::{Reach, host_readings, is_body_header, respells_credential};
pub use self::reference::{NamedOrigin, Reference};
pub use self::request::{
    FORWARDED_FOR, FORWARDED_PROTO, Inspected, declared_length, is_secure, request_id,
};
