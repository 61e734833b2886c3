//! The connections that have not yet proved who they are. When there are too many the oldest has to
//! go, so that those which only sit there cannot keep others out.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::error::{Error, error};

const MAX_WAITING: usize = 1000;

#[derive(Default)]
pub struct LoginQueue(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    /// Dropping a sender ends its connection.
    by_arrival: BTreeMap<u64, oneshot::Sender<()>>,
    arrivals: u64,
    is_closed: bool,
}

/// Gives up its place in the queue when it is dropped.
struct Place<'a> {
    queue: &'a LoginQueue,
    arrival: u64,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.queue.0.lock().by_arrival.remove(&self.arrival);
    }
}

impl LoginQueue {
    /// Holds a place until the future is dropped. If it ends first, the connection has to as well,
    /// for the reason that it returns.
    pub async fn stay(&self, limit: Duration) -> Error {
        let (sender, dismissal) = oneshot::channel();
        let _place = {
            let waiting = &mut *self.0.lock();
            if waiting.by_arrival.len() >= MAX_WAITING {
                waiting.by_arrival.pop_first();
            }
            waiting.arrivals += 1;
            if waiting.is_closed {
                drop(sender);
            } else {
                waiting.by_arrival.insert(waiting.arrivals, sender);
            }
            Place { queue: self, arrival: waiting.arrivals }
        };
        match tokio::time::timeout(limit, dismissal).await {
            Err(_) => error!(QUERY_CANCELED, "canceling authentication due to timeout"),
            Ok(_) if self.0.lock().is_closed => {
                error!(CANNOT_CONNECT_NOW, "the database system is shutting down")
            }
            Ok(_) => {
                error!(TOO_MANY_CONNECTIONS, "too many connections are waiting to authenticate")
            }
        }
    }

    /// Dismisses all who wait, and all who come later.
    pub fn close(&self) {
        *self.0.lock() = Waiting { is_closed: true, ..Waiting::default() };
    }
}
