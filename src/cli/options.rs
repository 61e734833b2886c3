//! The settings of a server, from a TOML file, then `HYRAX_*` variables, then flags. The table of
//! settings defines all three.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::error::{Result, bail, checked_text, error};
use crate::server::Config;
use crate::settings::{self, DEFINITIONS, Definition, Kind, Scope, Settings};
use crate::sql::without_bom;
use crate::types::encoding::refuse_utf16;

/// Each with the setting that it stands for.
const SHORT_NAMES: [(&str, &str); 2] = [("data", "data_directory"), ("listen", "listen_addresses")];

type Assignments = Vec<(String, String)>;

fn flagged() -> impl Iterator<Item = &'static Definition> {
    DEFINITIONS.iter().filter(|own| own.scope == Scope::Server && !own.is_hint())
}

fn flag_of(setting: &str) -> String {
    SHORT_NAMES
        .iter()
        .find(|names| names.1 == setting)
        .map_or(setting, |names| names.0)
        .replace('_', "-")
}

fn setting_of(name: &str) -> String {
    let name = name.to_ascii_lowercase().replace('-', "_");
    SHORT_NAMES
        .iter()
        .find(|names| names.0 == name)
        .map_or(name.clone(), |names| names.1.to_owned())
}

/// The settings as given, before they are checked.
pub struct Options {
    file: Option<String>,
    flags: Assignments,
}

impl clap::Args for Options {
    fn augment_args(command: Command) -> Command {
        let flag = |own: &Definition| {
            let shown = if own.default.is_empty() || matches!(own.kind, Kind::Bool) {
                String::new()
            } else {
                format!(" [default: {}]", own.default)
            };
            let flag = Arg::new(own.name)
                .long(flag_of(own.name))
                .help(format!("{}{shown}", own.description))
                .value_name("VALUE")
                .allow_negative_numbers(true);
            if let Kind::Bool = own.kind {
                flag.num_args(0..=1).require_equals(true).default_missing_value("on")
            } else {
                flag
            }
        };
        let assignment = |text: &str| {
            text.split_once('=')
                .map(|(name, value)| (setting_of(name), value.to_owned()))
                .ok_or("expected NAME=VALUE")
        };
        command
            .args_override_self(true)
            .arg(
                Arg::new("config")
                    .long("config")
                    .value_name("FILE")
                    .help("A TOML file of settings"),
            )
            .arg(
                Arg::new("set")
                    .short('c')
                    .value_name("NAME=VALUE")
                    .value_parser(assignment)
                    .action(ArgAction::Append)
                    .help("Any setting"),
            )
            .args(flagged().map(flag))
            .mut_arg("memory", |memory| memory.conflicts_with("data_directory"))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Options {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let named = flagged().filter_map(|own| {
            Some((own.name.to_owned(), matches.get_one::<String>(own.name)?.clone()))
        });
        Ok(Self {
            file: matches.get_one("config").cloned(),
            flags: matches.get_many("set").into_iter().flatten().cloned().chain(named).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

fn from_file(path: &Path) -> Result<Assignments> {
    let bytes = std::fs::read(path)?;
    refuse_utf16(&bytes)?;
    let table: toml::Table = without_bom(checked_text(&bytes)?)
        .parse()
        .map_err(|cause| error!(CONFIG_FILE_ERROR, "{cause}"))?;
    let text = |(name, value): (String, toml::Value)| match value {
        toml::Value::String(text) => Ok((setting_of(&name), text)),
        toml::Value::Integer(number) => Ok((setting_of(&name), number.to_string())),
        toml::Value::Float(number) => Ok((setting_of(&name), number.to_string())),
        toml::Value::Boolean(is_on) => Ok((setting_of(&name), is_on.to_string())),
        _ => bail!(
            CONFIG_FILE_ERROR,
            "the value of \"{name}\" must be a string, a number or a Boolean"
        ),
    };
    table.into_iter().map(text).collect()
}

/// Other programs have `HYRAX_*` variables too, so only one that is close to a setting counts as
/// misspelt.
fn from_environment() -> Result<Assignments> {
    let mut found = Vec::new();
    for (variable, value) in
        std::env::vars_os().map(|(name, value)| (name.to_string_lossy().into_owned(), value))
    {
        let Some(name) = variable
            .strip_prefix("HYRAX_")
            .map(setting_of)
            .filter(|name| name != "password" && name != "config")
        else {
            continue;
        };
        let nearest = settings::nearest(&name).or(["password", "config", "listen"]
            .into_iter()
            .find(|own| strsim::damerau_levenshtein(own, &name) <= 2));
        match (settings::definition(&name), nearest) {
            (Some(_), _) => found.push((name, value.to_string_lossy().into_owned())),
            (None, Some(right)) => bail!(
                UNDEFINED_OBJECT,
                "unrecognized variable {variable}: perhaps you meant HYRAX_{}",
                right.to_ascii_uppercase()
            ),
            (None, None) => {}
        }
    }
    Ok(found)
}

impl Options {
    pub fn resolve(self) -> Result<Config> {
        let mut sources = Vec::new();
        if let Some(path) = self.file.or(std::env::var("HYRAX_CONFIG").ok()) {
            let origin = format!("in \"{path}\"");
            sources
                .push((from_file(path.as_ref()).map_err(|error| error.during(&origin))?, origin));
        }
        sources.extend([
            (from_environment()?, "in a HYRAX_* variable".to_owned()),
            (self.flags, "on the command line".to_owned()),
        ]);
        let (mut checked, mut config) = (Settings::default(), Config::default());
        for (assignments, origin) in sources {
            // A folder overrides an earlier source's `memory`, so that asking for one never loses
            // data.
            if assignments.iter().any(|(name, _)| name == "data_directory") {
                checked.set_default("memory", "off", Scope::Server)?;
            }
            assignments
                .iter()
                .try_for_each(|(name, value)| checked.set_default(name, value, Scope::Server))
                .map_err(|error| error.during(origin))?;
            config.settings.extend(assignments);
        }
        config.data =
            (checked.text("memory") == "off").then(|| checked.text("data_directory").into());
        config.port = checked.number("port") as u16;
        config.listen = match checked.text("listen_addresses") {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            "*" => Ipv4Addr::UNSPECIFIED.into(),
            other => other.parse::<IpAddr>().map_err(|_| {
                error!(INVALID_PARAMETER_VALUE, "cannot listen on \"{other}\": give one IP address")
            })?,
        };
        config.password = std::env::var_os("HYRAX_PASSWORD")
            .map(|text| {
                text.into_string()
                    .map_err(|_| error!(CONFIG_FILE_ERROR, "HYRAX_PASSWORD is not UTF-8"))
            })
            .transpose()?;
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARK: &str =
        "<!-- What follows is written by `UPDATE_DOCS=1 cargo test reference`. -->\n";

    #[test]
    fn the_reference_page_lists_the_settings() {
        let mut sorted: Vec<_> = DEFINITIONS.iter().collect();
        sorted.sort_by_key(|own| own.name.to_lowercase());
        let mut tables = String::new();
        for (scope, title) in [
            (Scope::Server, "Set at the start"),
            (Scope::Session, "Set at the start or by a session"),
            (Scope::Fixed, "Shown only"),
        ] {
            tables += &format!("\n## {title}\n\n| Name | Default | Meaning |\n|---|---|---|\n");
            for own in sorted.iter().filter(|own| own.scope == scope && !own.is_hint()) {
                let values = match own.kind {
                    Kind::Choice(choices) => format!(" One of: {}.", choices.join(", ")),
                    Kind::OnlyDefault => " It takes no other value.".to_owned(),
                    _ => String::new(),
                };
                let who = if own.is_privileged { " Only a superuser may set it." } else { "" };
                tables += &format!(
                    "| `{}` | {} | {}{values}{who} |\n",
                    own.name, own.default, own.description
                );
            }
        }
        let hints: Vec<_> = sorted
            .iter()
            .filter(|own| own.is_hint())
            .map(|own| format!("`{}`", own.name))
            .collect();
        tables += &format!(
            "\n## Tuning hints\n\nThese are accepted and have no effect: {}.\n",
            hints.join(", ")
        );
        let page = std::fs::read_to_string("docs/settings.md").unwrap();
        let wanted = [page.split_once(MARK).unwrap().0, MARK, &tables].concat();
        if std::env::var_os("UPDATE_DOCS").is_some() {
            return std::fs::write("docs/settings.md", wanted).unwrap();
        }
        assert_eq!(page, wanted);
    }
}
