//! `nextval`, `currval`, `lastval` and `setval`: their privileges, and what the session remembers.

use super::Context;
use crate::catalog::{Privileges, SequenceState};
use crate::error::{Result, bail, error};
use crate::functions::{SequenceHost, SequenceRequest};
use crate::plan::Planning;
use crate::txn::LockMode;
use crate::types::Oid;

impl SequenceHost for Context {
    fn sequence(&mut self, request: SequenceRequest) -> Result<i64> {
        let oid = match request {
            SequenceRequest::Next(oid)
            | SequenceRequest::NextIdentity(oid)
            | SequenceRequest::Current(oid)
            | SequenceRequest::Set { sequence: oid, .. } => oid,
            SequenceRequest::Last => self.last_used_sequence()?,
        };
        let relation = self.open_oid(oid, LockMode::RowExclusive)?;
        let name = &relation.name;
        let id = self.catalog.tree(&relation);
        let sequence = relation
            .sequence()
            .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{name}\" is not a sequence"))?;
        self.check_sequence_privilege(oid, &request)?;
        let require_writable = |command| {
            if relation.is_temporary() { Ok(()) } else { self.txn.require_writable(command) }
        };
        let value = match request {
            SequenceRequest::Next(_) | SequenceRequest::NextIdentity(_) => {
                require_writable("nextval()")?;
                let value = self.instance.counters.next(&mut self.txn, id, name, sequence)?;
                self.session.sequences.last_used = Some(oid);
                value
            }
            SequenceRequest::Set { value, is_called, .. } => {
                require_writable("setval()")?;
                if !(sequence.least..=sequence.most).contains(&value) {
                    bail!(
                        NUMERIC_VALUE_OUT_OF_RANGE,
                        "setval: value {value} is out of bounds for sequence \"{name}\" ({}..{})",
                        sequence.least,
                        sequence.most
                    );
                }
                self.instance.counters.set(
                    &mut self.txn,
                    id,
                    SequenceState { last: value, is_called },
                )?;
                if !is_called {
                    return Ok(value);
                }
                value
            }
            SequenceRequest::Current(_) | SequenceRequest::Last => {
                *self.session.sequences.current.get(&oid).ok_or_else(|| {
                    error!(
                        OBJECT_NOT_IN_PREREQUISITE_STATE,
                        "currval of sequence \"{name}\" is not yet defined in this session"
                    )
                })?
            }
        };
        self.session.sequences.current.insert(oid, value);
        Ok(value)
    }

    fn last_value(&mut self, sequence: Oid) -> Result<Option<i64>> {
        let relation = self.catalog.relation(sequence)?.clone();
        let definition = relation
            .sequence()
            .ok_or_else(|| error!(WRONG_OBJECT_TYPE, "\"{}\" is not a sequence", relation.name))?;
        self.require(sequence, Privileges::USAGE | Privileges::SELECT)?;
        self.instance
            .counters
            .state(&mut self.txn, self.catalog.tree(&relation), definition)
            .map(|state| state.is_called.then_some(state.last))
    }
}

impl Context {
    fn last_used_sequence(&self) -> Result<Oid> {
        match self.session.sequences.last_used {
            Some(oid) if self.catalog.find_relation(oid).is_some() => Ok(oid),
            _ => bail!(
                OBJECT_NOT_IN_PREREQUISITE_STATE,
                "lastval is not yet defined in this session"
            ),
        }
    }

    fn check_sequence_privilege(&self, oid: Oid, request: &SequenceRequest) -> Result<()> {
        let any_of = match request {
            // The right to write to an identity column covers its sequence.
            SequenceRequest::NextIdentity(_) => return Ok(()),
            SequenceRequest::Next(_) => Privileges::USAGE | Privileges::UPDATE,
            SequenceRequest::Set { .. } => Privileges::UPDATE,
            SequenceRequest::Current(_) | SequenceRequest::Last => {
                Privileges::USAGE | Privileges::SELECT
            }
        };
        self.require(oid, any_of)
    }
}
