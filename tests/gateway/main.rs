//! Tests of the running binary. They need no outside program.

#![allow(clippy::unwrap_used)]

mod support;

mod bodies;
mod certificates;
mod check;
mod credentials;
mod exchange;
mod framing;
mod headers;
mod lifecycle;
mod limits;
mod paste;
mod pki;
mod routing;
mod storage;
mod streams;
mod upstreams;
