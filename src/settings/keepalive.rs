//! TCP keepalive, which ends the session of a client whose machine has gone without a word, and so
//! frees its locks.

use std::io;
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

/// The most that Linux takes.
const MAX_SECONDS: u32 = 32_767;
const MAX_COUNT: u32 = 127;

/// The `tcp_` settings. Zero stands for the system's own value.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Keepalive {
    pub idle_seconds: u32,
    pub interval_seconds: u32,
    pub count: u32,
    pub user_timeout_milliseconds: u32,
}

/// The operating system's defaults.
static SYSTEM: LazyLock<Keepalive> =
    LazyLock::new(|| Keepalive::of_new_socket().unwrap_or_default());

impl Keepalive {
    fn of_new_socket() -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        Ok(Self {
            idle_seconds: socket.tcp_keepalive_time()?.as_secs() as u32,
            interval_seconds: socket.tcp_keepalive_interval()?.as_secs() as u32,
            count: socket.tcp_keepalive_retries()?,
            user_timeout_milliseconds: 0,
        })
    }

    /// Puts the system's values in the place of zeros, and keeps all within what Linux takes.
    fn in_effect(self) -> Self {
        let or = |given: u32, of_system: u32| if given == 0 { of_system } else { given };
        Self {
            idle_seconds: or(self.idle_seconds, SYSTEM.idle_seconds).min(MAX_SECONDS),
            interval_seconds: or(self.interval_seconds, SYSTEM.interval_seconds).min(MAX_SECONDS),
            count: or(self.count, SYSTEM.count).min(MAX_COUNT),
            ..self
        }
    }

    /// The value that a socket has for a setting. `None` if that is not one of these.
    pub fn shown(self, name: &str) -> Option<u32> {
        match name {
            "tcp_keepalives_idle" => Some(self.in_effect().idle_seconds),
            "tcp_keepalives_interval" => Some(self.in_effect().interval_seconds),
            "tcp_keepalives_count" => Some(self.in_effect().count),
            "tcp_user_timeout" => Some(self.user_timeout_milliseconds),
            _ => None,
        }
    }

    /// Sets the options of a socket. A connection works without them, so a failure only warns.
    pub fn apply(self, socket: &impl AsFd) {
        if let Err(cause) = self.in_effect().set_options(&SockRef::from(socket)) {
            tracing::warn!("could not set TCP keepalive: {cause}");
        }
    }

    fn set_options(self, socket: &Socket) -> io::Result<()> {
        let probes = TcpKeepalive::new()
            .with_time(Duration::from_secs(self.idle_seconds.into()))
            .with_interval(Duration::from_secs(self.interval_seconds.into()))
            .with_retries(self.count);
        socket.set_tcp_keepalive(&probes)?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(Some(Duration::from_millis(
            self.user_timeout_milliseconds.into(),
        )))?;
        Ok(())
    }
}
