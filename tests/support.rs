//! A server and its clients.

use std::time::Duration;

use hyrax::{Config, Server};
use tokio_postgres::{NoTls, SimpleQueryMessage};

pub fn start() -> Server {
    start_with(Config::default())
}

/// Checkpoints come often, so that rows are read from blocks as well as from recent versions.
pub fn start_with(mut config: Config) -> Server {
    config.settings.push(("checkpoint_size".into(), "16kB".into()));
    Server::start(config).unwrap()
}

pub fn in_folder(folder: &tempfile::TempDir) -> Config {
    let mut config = Config::default();
    config.data = Some(folder.path().join("data"));
    config
}

pub struct Client(pub tokio_postgres::Client);

impl Client {
    pub async fn connect(url: &str) -> Self {
        let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
        tokio::spawn(connection);
        Self(client)
    }

    pub async fn rows(&self, sql: &str) -> Result<Vec<Vec<String>>, tokio_postgres::Error> {
        let texts = |message| match message {
            SimpleQueryMessage::Row(row) => Some(
                (0..row.len()).map(|index| row.get(index).unwrap_or("NULL").to_owned()).collect(),
            ),
            _ => None,
        };
        Ok(self.0.simple_query(sql).await?.into_iter().filter_map(texts).collect())
    }

    /// The values joined by spaces, or the SQLSTATE.
    pub async fn answer(&self, sql: &str) -> String {
        self.rows(sql).await.map_or_else(
            |error| error.code().map_or("lost", |code| code.code()).to_owned(),
            |rows| rows.concat().join(" "),
        )
    }

    pub async fn run(&self, sql: &str) {
        self.rows(sql).await.unwrap_or_else(|error| panic!("{sql}: {error:?}"));
    }

    /// Returns once this many sessions wait for a lock.
    pub async fn await_waiters(&self, count: usize) {
        for _ in 0..6000 {
            if self
                .answer("SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock'")
                .await
                == count.to_string()
            {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        panic!("there never were {count} waiters");
    }
}

/// A server that has run `setup`, and clients of it.
pub async fn clients<const N: usize>(setup: &str) -> (Server, [Client; N]) {
    let server = start();
    let mut clients = Vec::new();
    for _ in 0..N {
        clients.push(Client::connect(&server.url()).await);
    }
    clients[0].run(setup).await;
    (server, clients.try_into().ok().unwrap())
}
