//! A table never gives a new row the id of a deleted one.

use crate::support::{Client, clients, in_folder, start_with};

const INBOX: &str = "CREATE TABLE inbox (id int PRIMARY KEY); INSERT INTO inbox VALUES (1), (2)";

/// A statement waits for row 1, while row 2 is deleted and row 3 added. It must not take row 3 for
/// row 2.
async fn check_waiting_delete(url: &str) {
    let [mover, other, holder] =
        [Client::connect(url).await, Client::connect(url).await, Client::connect(url).await];
    holder.run("BEGIN; SELECT FROM inbox WHERE id = 1 FOR UPDATE").await;
    let meanwhile = async {
        other.await_waiters(1).await;
        other.run("DELETE FROM inbox WHERE id = 2").await;
        other.run("INSERT INTO inbox VALUES (3)").await;
        holder.run("COMMIT").await;
    };
    assert_eq!(tokio::join!(mover.answer("DELETE FROM inbox RETURNING id"), meanwhile).0, "1");
    assert_eq!(other.answer("TABLE inbox").await, "3");
}

#[tokio::test]
async fn a_waiting_statement_takes_no_new_row_for_a_deleted_one_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let server = start_with(in_folder(&folder));
    Client::connect(&server.url()).await.run(INBOX).await;
    server.stop().unwrap();
    let server = start_with(in_folder(&folder));
    check_waiting_delete(&server.url()).await;
}

#[tokio::test]
async fn nor_in_a_clone() {
    let (server, [client]) = clients(INBOX).await;
    client.run("CREATE DATABASE copy TEMPLATE postgres").await;
    check_waiting_delete(&format!("{}?dbname=copy", server.url())).await;
}

#[tokio::test]
async fn the_id_of_a_row_deleted_before_a_restart_stays_unused() {
    for change in ["", "ALTER TABLE inbox ALTER id TYPE numeric"] {
        let folder = tempfile::tempdir().unwrap();
        let server = start_with(in_folder(&folder));
        let client = Client::connect(&server.url()).await;
        client.run(INBOX).await;
        let deleted = client.answer("DELETE FROM inbox WHERE id = 2 RETURNING ctid").await;
        client.run(change).await;
        server.stop().unwrap();

        let server = start_with(in_folder(&folder));
        let client = Client::connect(&server.url()).await;
        let is_later = format!("INSERT INTO inbox VALUES (3) RETURNING ctid > '{deleted}'");
        assert_eq!(client.answer(&is_later).await, "t", "after {change:?}");
    }
}
