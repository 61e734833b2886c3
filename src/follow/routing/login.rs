//! A client's own connection to the primary. If the primary asks for a password, the client
//! answers, and the primary decides.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use pgwire::messages::startup::Authentication;

use super::session_state::{STATE_QUERY, SessionState, resolve_user_schema};
use super::{Block, Router};
use crate::auth::{Authenticator, Method, wrong_password};
use crate::client::{Client, report};
use crate::error::{Error, Result, SqlState, bail};
use crate::follow::Follower;
use crate::follow::logins::Login;
use crate::pgwire_handler::{Admitted, Body, LoginHook, MessageLoop, Visitor};
use crate::session::{Collector, InternalSession};
use crate::sql::quote_identifier;
use crate::types::encoding::Encoding;
use crate::types::{Oid, truncate_name};

/// A setting that the primary does not know.
fn is_own(name: &str) -> bool {
    name.starts_with("follow_")
        || matches!(name, "ddl_transaction_mode" | "session_memory_limit" | "statement_time_limit")
}

/// Sets `was_asked` once the primary has asked the client to prove who it is.
async fn log_in(visitor: &mut Visitor, router: &Router, was_asked: &mut bool) -> Result<Client> {
    let settings = router.startup_settings(None);
    let mut client = Client::start(&router.address, &settings).await?;
    loop {
        let (kind, body) = client.receive().await?;
        let request: &[u8] = match (kind, &body[..]) {
            (b'R', [0, 0, 0, 0]) => break,
            (b'R', [0, 0, 0, 12, ..]) => {
                visitor.output.frame(kind, &body);
                continue;
            }
            (b'R', [0, 0, 0, 10, mechanisms @ ..]) => {
                // With TLS on both legs, SCRAM is made to fail in the hands of a relay, whether it
                // binds a channel or not.
                if visitor.peer.tls.is_some()
                    && mechanisms.split(|&byte| byte == 0).any(|name| name.ends_with(b"-PLUS"))
                {
                    drop(client);
                    *was_asked = true;
                    let mut address = router.address.clone();
                    address.password = Some(ask_for_password(visitor).await?);
                    return Client::connect(&address, &settings).await;
                }
                b"\0\0\0\x0ASCRAM-SHA-256\0\0"
            }
            (b'R', request) => request,
            _ => return Err(report(&body)),
        };
        *was_asked = true;
        visitor.output.frame(kind, request);
        client.send(b'p', &[&visitor.exchange(Some(b'p')).await?]);
    }
    while client.next().await?.is_some() {}
    Ok(client)
}

async fn ask_for_password(visitor: &mut Visitor) -> Result<String> {
    visitor.output.message(Authentication::CleartextPassword);
    let message = visitor.exchange(Some(b'p')).await?;
    match Body::new(&message, Encoding::UTF8).text() {
        Ok(password) if !password.is_empty() => Ok(password.into_owned()),
        _ => Err(wrong_password(&visitor.user)),
    }
}

fn namesake(authenticator: &Authenticator, name: &str) -> Result<Option<Oid>> {
    Ok(authenticator.instance.shared_catalog()?.role_named(name).ok().map(|role| role.oid))
}

/// Unless it exists. It has no privileges.
async fn add_role(authenticator: &Authenticator, name: &str) -> Result<()> {
    if namesake(authenticator, name)?.is_some() {
        return Ok(());
    }
    let mut session = InternalSession::open(authenticator.instance.clone(), "template1")?;
    let outcome = session
        .run(
            &format!("CREATE ROLE {} LOGIN", quote_identifier(name)).into(),
            &[],
            true,
            &mut Collector::new(0),
        )
        .await;
    session
        .conclude(outcome)
        .await
        .or_else(|error| if error.code == SqlState::DUPLICATE_OBJECT { Ok(()) } else { Err(error) })
}

/// Whether the role here is a superuser, or can become one.
fn is_mighty(authenticator: &Authenticator, name: &str) -> Result<bool> {
    let catalog = authenticator.instance.shared_catalog()?;
    let Ok(role) = catalog.role_named(name) else { return Ok(false) };
    Ok(catalog.roles().any(|other| {
        (other.is_superuser || other.creates_roles) && catalog.is_member(role.oid, other.oid)
    }))
}

/// The role under which the session runs here: the user's namesake, or a stand-in if that would be
/// a promotion.
async fn local_role(
    authenticator: &Authenticator,
    user: &str,
    login: Option<Login>,
) -> Result<String> {
    if login.is_none_or(|login| login.is_superuser) || !is_mighty(authenticator, user)? {
        return Ok(user.to_owned());
    }
    let stand_in = truncate_name(&format!("primary:{user}")).to_owned();
    if is_mighty(authenticator, &stand_in)? {
        bail!(
            INSUFFICIENT_PRIVILEGE,
            "role \"{user}\" is no superuser on the primary, and \"{stand_in}\" would make it one \
             here"
        );
    }
    add_role(authenticator, &stand_in).await?;
    Ok(stand_in)
}

/// The primary has given `error` before it asked for anything. Fails unless this server's own rules
/// can decide instead.
fn check_may_decide(
    authenticator: &Authenticator,
    follower: &Follower,
    login: Option<Login>,
    error: Error,
) -> Result<()> {
    let class = &error.code.as_str()[..2];
    let is_down = matches!(class, "08" | "57") && error.code != SqlState::PROTOCOL_VIOLATION;
    if !is_down && class != "53" {
        return Err(error);
    }
    // Trust proves nothing, so it has to be what the primary would have done.
    let was_trusted = login.map_or(follower.address().password.is_none(), |login| login.is_trusted);
    if authenticator.method == Method::Trust && !(is_down && was_trusted) {
        return Err(error.during("the primary is needed to log in"));
    }
    Ok(())
}

#[async_trait]
impl LoginHook for Follower {
    fn claims(&self, database: &str) -> bool {
        self.is_active() && self.address().database == database
    }

    async fn admit(
        self: Arc<Self>,
        visitor: &mut Visitor,
        authenticator: &Authenticator,
        settings: &[(String, String)],
    ) -> Result<Admitted> {
        admit(visitor, authenticator, &self, settings).await
    }
}

/// Authenticates a client of the followed database. There is a router unless routing is off.
async fn admit(
    visitor: &mut Visitor,
    authenticator: &Authenticator,
    follower: &Arc<Follower>,
    given: &[(String, String)],
) -> Result<Admitted> {
    let (user, mut was_asked) = (visitor.user.clone(), false);
    let mut router = Router::new(follower, &user, given);
    let outcome = async {
        let mut client = log_in(visitor, &router, &mut was_asked).await?;
        let state = SessionState::parse(client.query(&STATE_QUERY).await?)?;
        Ok::<_, Error>((client, state))
    };
    let outcome = outcome.await;
    let known_role = namesake(authenticator, &user)?;
    let mut login = known_role.and_then(|role| follower.login_of(role));
    let upstream = match outcome {
        Ok(upstream) => Some(upstream),
        Err(error) if was_asked || error.code.as_str().starts_with("28") => {
            if let Some(role) = known_role {
                let is_superuser = login.is_some_and(|login| login.is_superuser);
                follower.note_login(role, Login { is_trusted: false, is_superuser }).await;
            }
            return Err(error);
        }
        Err(error) => check_may_decide(authenticator, follower, login, error).map(|()| None)?,
    };
    if !was_asked {
        visitor.authenticate(authenticator).await?;
    }
    if let Some((_, state)) = &upstream {
        add_role(authenticator, &user).await?;
        let current =
            *login.insert(Login { is_trusted: !was_asked, is_superuser: state.is_superuser() });
        if let Some(role) = namesake(authenticator, &user)? {
            follower.note_login(role, current).await;
        }
    }
    let role = local_role(authenticator, &user, login).await?;
    visitor.output.message(Authentication::Ok);

    // What the primary has accepted need not be possible here: then the session's requests are
    // routed.
    let routes = authenticator.instance.settings.text("follow_routing") == "on";
    let is_required =
        |name: &str| !routes || upstream.is_none() || is_own(name) || name == "client_encoding";
    let (required, optional): (Vec<_>, Vec<_>) =
        given.iter().cloned().partition(|(name, _)| is_required(name));
    let mut session =
        authenticator.open_session(&role, &router.address.database, &required, &visitor.peer)?;
    for (name, value) in optional
        .iter()
        .filter(|(name, _)| !matches!(name.as_str(), "role" | "session_authorization"))
    {
        _ = session.set_setting(name, value);
    }
    if role != user {
        session.set_primary_role(&user);
        resolve_user_schema(&mut session)?;
    }
    session.keep_settings_as_defaults();
    if let Some((client, state)) = upstream {
        router.imitate(&mut session, state);
        // One that can be made again is not kept, so that readers take none of the primary's
        // connections.
        if was_asked {
            (router.upstream, router.is_irreplaceable) = (Some(client), true);
        }
    }
    let message_loop = routes.then(|| Box::new(router) as Box<dyn MessageLoop>);
    Ok(Admitted { session, message_loop })
}

impl Router {
    fn new(follower: &Arc<Follower>, user: &str, given: &[(String, String)]) -> Self {
        Self {
            follower: follower.clone(),
            address: follower.address().for_user(user),
            settings: given.iter().filter(|(name, _)| !is_own(name)).cloned().collect(),
            upstream: None,
            last_contact: Instant::now(),
            idle_limit: None,
            state: None,
            is_irreplaceable: false,
            is_pinned: false,
            may_have_changed: false,
            is_shaped: false,
            block: Block::None,
            statements: Default::default(),
        }
    }
}
