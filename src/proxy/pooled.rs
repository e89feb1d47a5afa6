//! An HTTP/1 connection between two requests.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::connect::{Connection, State};
use super::node::Node;

/// How long an idle connection is kept.
pub const LIFETIME: Duration = Duration::from_secs(30);

pub struct Pooled {
    pub connection: Connection,
    /// Its last request had a body, which the upstream may have left unread.
    pub after_body: bool,
    pub opened: Instant,
    pub idle_since: Instant,
}

/// Which of the pooled connections a request may take.
#[derive(Clone, Copy, PartialEq)]
pub enum Reuse {
    /// The request can go again if the upstream is just closing the connection.
    Any,
    SurelyOpen,
    /// As `SurelyOpen`, for a request that ends its connection. Any error for it says `close`, and
    /// so would look like the answer to an unread body.
    NotAfterBody,
    None,
}

impl Pooled {
    pub fn is_worth_keeping(&mut self) -> bool {
        self.idle_since.elapsed() < LIFETIME && self.connection.state() == State::Open
    }

    /// Whether it can carry the next request. If not, the caller closes it.
    pub fn is_sound(&mut self, node: &Node) -> bool {
        match self.connection.state() {
            State::Open => return !(self.after_body && node.observed.ignores_bodies.load(Relaxed)),
            State::Unasked if self.after_body => node.distrust_with_bodies(),
            State::Unasked => {}
            State::Closed => node.note_closed(self.idle_since.elapsed()),
        }
        false
    }

    pub fn suits(&self, node: &Node, reuse: Reuse) -> bool {
        match reuse {
            Reuse::Any => true,
            Reuse::NotAfterBody if self.after_body => false,
            Reuse::SurelyOpen | Reuse::NotAfterBody => {
                self.idle_since.elapsed() < node.surely_open()
            }
            Reuse::None => false,
        }
    }
}
