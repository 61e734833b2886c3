//! Plans that are kept for statements which clients send again without preparing them.
//!
//! A [`Template`] is a simple query with parameters in place of its literals. The first time that
//! one comes it is only noted. The second time it is planned, and from then on that plan is used:
//!
//! ```text
//! SELECT v FROM t WHERE id = 7     noted as    SELECT v FROM t WHERE id = $1
//! SELECT v FROM t WHERE id = 8     plans the template, and runs it with 8
//! SELECT v FROM t WHERE id = 9     is neither parsed nor planned
//! ```
//!
//! A plan is kept only if it is short: it then reads single rows by unique keys, and no value could
//! have made another plan better. No plan is kept that has a string literal built into it. Whatever
//! does not fit goes the ordinary way, errors included.
//!
//! The unnamed statements of the extended protocol share this cache, under their exact text.

use std::sync::Arc;

use foldhash::HashMap;

use super::{BlockState, Portal, Prepared, Session};
use crate::error::Result;
use crate::sql::ast::Statement;
use crate::sql::{LiteralMatcher, Template};
use crate::types::Type;

const MAX_TEXTS: usize = 256;
const MAX_MATCHERS: usize = 24;
pub const MAX_TEXT_BYTES: usize = 1000;

/// What has been learnt of a text.
pub enum Known {
    /// Most texts that come once never come again.
    Once,
    /// Its plan cannot be reused, under this version of the catalog.
    Unfit(u64),
    Ready(Arc<Prepared>),
}

#[derive(Default)]
pub struct Reusable {
    known: HashMap<String, Known>,
    /// A quicker way to the first few that are ready.
    matchers: Vec<(LiteralMatcher, Arc<Prepared>)>,
}

impl Reusable {
    pub fn get(&self, key: &str) -> Option<&Known> {
        self.known.get(key)
    }

    /// Notes a text. A full cache is emptied, which is simple and costs little to refill.
    pub fn put(&mut self, key: String, known: Known) {
        if self.known.len() >= MAX_TEXTS {
            *self = Self::default();
        }
        self.known.insert(key, known);
    }
}

impl Session {
    /// Whether a plan that was made earlier is as good as a new one. If so, its locks are now held.
    pub(super) fn is_current(&mut self, prepared: &Prepared) -> Result<bool> {
        prepared.last_plan().map_or(Ok(true), |plan| plan.lock_if_valid(&mut self.cx))
    }

    fn prepare_template(&mut self, Template { text, literals, .. }: &Template) -> Result<Known> {
        let unfit = |session: &Self| Ok(Known::Unfit(session.cx.catalog.version));
        if crate::sql::has_string(text) {
            return unfit(self);
        }
        let Ok([statement @ (Statement::Dml(_) | Statement::Transaction(_))]) =
            <[_; 1]>::try_from(crate::sql::parse(text).unwrap_or_default())
        else {
            return unfit(self);
        };
        let mut prepared = Prepared::new(text.as_str().into(), Some(statement));
        match self.infer(&mut prepared, literals.iter().map(|(ty, _)| *ty).collect()) {
            // These come of waiting, and not of the text.
            Err(error) if matches!(&error.code.as_str()[..2], "40" | "55" | "57") => Err(error),
            // How an interval reads depends on the column that it is for.
            Ok(())
                if prepared.last_plan().is_none_or(|plan| plan.is_short)
                    && prepared.parameters.iter().all(|ty| ty.base() != Type::INTERVAL) =>
            {
                Ok(Known::Ready(Arc::new(prepared)))
            }
            _ => unfit(self),
        }
    }

    /// Enters a simple query and opens its portal, if an earlier one has left a plan for it.
    pub fn open_reused(&mut self, text: &Arc<str>) -> Result<Option<Portal>> {
        let is_possible = text.len() <= MAX_TEXT_BYTES
            && matches!(self.state, BlockState::Default | BlockState::InTransaction);
        if !is_possible {
            return Ok(None);
        }

        let mut matchers = self.reusable.matchers.iter();
        if let Some((literals, prepared)) = matchers
            .find_map(|(matcher, prepared)| Some((matcher.literals(text)?, prepared.clone())))
        {
            self.enter(text, BlockState::Started);
            if self.is_current(&prepared)? {
                return Ok(self.open_with(prepared, literals.into_iter()));
            }
            self.reusable.matchers.clear();
        }

        let Some(template) = Template::of(text) else { return Ok(None) };
        let known = match self.reusable.get(&template.text) {
            None => {
                self.reusable.put(template.text, Known::Once);
                return Ok(None);
            }
            Some(Known::Unfit(version)) if *version == self.cx.catalog.version => return Ok(None),
            Some(Known::Ready(prepared)) => Some(prepared.clone()),
            Some(_) => None,
        };
        self.enter(text, BlockState::Started);
        let prepared = match known {
            Some(prepared) if self.is_current(&prepared)? => prepared,
            _ => {
                let known = self.prepare_template(&template)?;
                let ready =
                    if let Known::Ready(prepared) = &known { Some(prepared.clone()) } else { None };
                self.reusable.put(template.text.clone(), known);
                let Some(prepared) = ready else { return Ok(None) };
                prepared
            }
        };

        if self.reusable.matchers.len() < MAX_MATCHERS
            && let Some(matcher) = template.matcher(text)
            && matcher.literals(text).is_some()
        {
            self.reusable.matchers.push((matcher, prepared.clone()));
        }
        Ok(self.open_with(prepared, template.literals.iter().map(|(_, text)| text.as_str())))
    }

    /// Opens a portal with the literals as its parameters. `None` if one does not suit its type.
    fn open_with<'t>(
        &mut self,
        prepared: Arc<Prepared>,
        literals: impl Iterator<Item = &'t str>,
    ) -> Option<Portal> {
        let values = literals.zip(&prepared.parameters).map(|(text, ty)| ty.parse(text, &self.cx));
        let parameters = values.collect::<Result<_>>().ok()?;
        let mut portal = self.portal(prepared.last_plan(), prepared, Vec::new());
        portal.parameters = parameters;
        Some(portal)
    }
}
