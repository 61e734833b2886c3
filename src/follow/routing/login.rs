//! Logging a client in to the followed database.
//!
//! The client logs in to the primary as itself. If the primary asks for a password, the client
//! answers and the primary decides. If it asks for none, or is away, this server's own rules
//! decide.
//!
//! The session here runs as the user's *namesake*, a local role with the same name. Where that
//! would give it more power than it has on the primary, it runs as a *stand-in* with none.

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
use crate::session::{Collector, InternalSession, Session};
use crate::sql::quote_identifier;
use crate::types::encoding::Encoding;
use crate::types::{Oid, truncate_name};

/// Whether it is a setting that the primary does not know.
fn is_local_setting(name: &str) -> bool {
    name.starts_with("follow_")
        || matches!(name, "ddl_transaction_mode" | "session_memory_limit" | "statement_time_limit")
}

/// Connects to the primary as the client, and relays the exchange between them. Sets `was_asked`
/// once the primary has asked the client to prove who it is.
async fn log_in(visitor: &mut Visitor, router: &Router, was_asked: &mut bool) -> Result<Client> {
    let settings = router.startup_settings(None);
    let mut client = Client::start(&router.address, &settings).await?;
    loop {
        let (kind, body) = client.receive().await?;
        let request: &[u8] = match (kind, &body[..]) {
            // AuthenticationOk.
            (b'R', [0, 0, 0, 0]) => break,
            // AuthenticationSASLFinal, which takes no answer.
            (b'R', [0, 0, 0, 12, ..]) => {
                visitor.output.frame(kind, &body);
                continue;
            }
            // AuthenticationSASL.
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

/// Creates a role with no privileges, unless it exists.
async fn add_role(authenticator: &Authenticator, name: &str) -> Result<()> {
    if namesake(authenticator, name)?.is_some() {
        return Ok(());
    }
    let mut session = InternalSession::open(authenticator.instance.clone(), "template1")?;
    let create = format!("CREATE ROLE {} LOGIN", quote_identifier(name));
    let outcome = session.run(&create.into(), &[], true, &mut Collector::new(0)).await;
    match session.conclude(outcome).await {
        // Another login has made it meanwhile.
        Err(error) if error.code == SqlState::DUPLICATE_OBJECT => Ok(()),
        outcome => outcome,
    }
}

/// Whether the role here is a superuser, or can become one.
fn can_become_superuser(authenticator: &Authenticator, name: &str) -> Result<bool> {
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
    if login.is_none_or(|login| login.is_superuser) || !can_become_superuser(authenticator, user)? {
        return Ok(user.to_owned());
    }
    let stand_in = truncate_name(&format!("primary:{user}")).to_owned();
    if can_become_superuser(authenticator, &stand_in)? {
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
        let mut router = Router::new(&self, &visitor.user, settings);
        let Decision { login, upstream, was_asked } =
            authenticate(visitor, authenticator, &router).await?;
        let role = local_role(authenticator, &visitor.user, login).await?;
        visitor.output.message(Authentication::Ok);

        let routes = authenticator.instance.settings.text("follow_routing") == "on";
        // What the primary has accepted need not be possible here: then the session's requests are
        // routed.
        let is_lenient = routes && upstream.is_some();
        let database = &router.address.database;
        let mut session =
            open_session(visitor, authenticator, &role, database, settings, is_lenient)?;
        if let Some((client, state)) = upstream {
            router.imitate(&mut session, state);
            // One that can be made again is not kept, so that readers take none of the primary's
            // connections.
            if was_asked {
                router.upstream = Some(client);
                router.is_irreplaceable = true;
            }
        }
        let message_loop = routes.then(|| Box::new(router) as Box<dyn MessageLoop>);
        Ok(Admitted { session, message_loop })
    }
}

/// How a client has got in.
struct Decision {
    /// How the primary has treated the role, now or when it last could be asked.
    login: Option<Login>,
    /// The connection to the primary and the session there, unless the primary is away.
    upstream: Option<(Client, SessionState)>,
    /// Whether the primary has asked for a password.
    was_asked: bool,
}

/// Has the primary decide on the visitor, or else this server's rules, and notes what the primary
/// did.
async fn authenticate(
    visitor: &mut Visitor,
    authenticator: &Authenticator,
    router: &Router,
) -> Result<Decision> {
    let follower = &router.follower;
    let mut was_asked = false;
    let attempt = async {
        let mut client = log_in(visitor, router, &mut was_asked).await?;
        let state = SessionState::parse(client.query(&STATE_QUERY).await?)?;
        Ok::<_, Error>((client, state))
    };
    let outcome = attempt.await;

    let known_role = namesake(authenticator, &visitor.user)?;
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
        Err(error) => {
            check_may_decide(authenticator, follower, login, error)?;
            None
        }
    };
    if !was_asked {
        visitor.authenticate(authenticator).await?;
    }

    if let Some((_, state)) = &upstream {
        let current = Login { is_trusted: !was_asked, is_superuser: state.is_superuser() };
        add_role(authenticator, &visitor.user).await?;
        if let Some(role) = namesake(authenticator, &visitor.user)? {
            follower.note_login(role, current).await;
        }
        login = Some(current);
    }
    Ok(Decision { login, upstream, was_asked })
}

/// Opens the session here as `role`. If it `is_lenient`, a setting that Hyrax refuses is left out.
fn open_session(
    visitor: &Visitor,
    authenticator: &Authenticator,
    role: &str,
    database: &str,
    given: &[(String, String)],
    is_lenient: bool,
) -> Result<Session> {
    let is_required =
        |name: &str| !is_lenient || is_local_setting(name) || name == "client_encoding";
    let (required, optional): (Vec<_>, Vec<_>) =
        given.iter().cloned().partition(|(name, _)| is_required(name));
    let mut session = authenticator.open_session(role, database, &required, &visitor.peer)?;
    for (name, value) in optional {
        if !matches!(name.as_str(), "role" | "session_authorization") {
            _ = session.set_setting(&name, &value);
        }
    }
    if role != visitor.user {
        session.set_primary_role(&visitor.user);
        resolve_user_schema(&mut session)?;
    }
    session.keep_settings_as_defaults();
    Ok(session)
}

impl Router {
    fn new(follower: &Arc<Follower>, user: &str, given: &[(String, String)]) -> Self {
        Self {
            follower: follower.clone(),
            address: follower.address().for_user(user),
            settings: given.iter().filter(|(name, _)| !is_local_setting(name)).cloned().collect(),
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
