//! The settings of a server, from a TOML file, then `HYRAX_*` variables, then flags. A later source
//! overrides an earlier one. The table of settings defines the names of all three.

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::error::{Result, bail, checked_text, error};
use crate::server::Config;
use crate::settings::{self, DEFINITIONS, Definition, Kind, Scope, Settings};
use crate::sql::without_bom;
use crate::types::encoding::refuse_utf16;

/// Shorter names for flags, each with the setting that it stands for.
const SHORT_NAMES: [(&str, &str); 2] = [("data", "data_directory"), ("listen", "listen_addresses")];

/// The names and values of settings, in the order in which they were given.
type Assignments = Vec<(String, String)>;

/// The settings that have a flag of their own. The others are given with `-c`.
fn settings_with_flags() -> impl Iterator<Item = &'static Definition> {
    DEFINITIONS.iter().filter(|setting| setting.scope == Scope::Server && !setting.is_hint())
}

fn flag_name(setting: &str) -> String {
    SHORT_NAMES
        .iter()
        .find(|(_, full)| *full == setting)
        .map_or(setting, |(short, _)| short)
        .replace('_', "-")
}

/// The setting that a flag, a variable or a key of the file names.
fn setting_of(name: &str) -> String {
    let name = name.to_ascii_lowercase().replace('-', "_");
    SHORT_NAMES
        .iter()
        .find(|(short, _)| *short == name)
        .map_or(name.clone(), |&(_, full)| full.to_owned())
}

fn flag_for(setting: &Definition) -> Arg {
    let is_switch = matches!(setting.kind, Kind::Bool);
    let mut help = setting.description.to_owned();
    if !is_switch && !setting.default.is_empty() {
        help += &format!(" [default: {}]", setting.default);
    }
    let flag = Arg::new(setting.name)
        .long(flag_name(setting.name))
        .help(help)
        .value_name("VALUE")
        .allow_negative_numbers(true);
    if is_switch {
        flag.num_args(0..=1).require_equals(true).default_missing_value("on")
    } else {
        flag
    }
}

/// The settings as given, before they are checked.
pub struct Options {
    file: Option<String>,
    flags: Assignments,
}

impl clap::Args for Options {
    fn augment_args(command: Command) -> Command {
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
            .args(settings_with_flags().map(flag_for))
            .mut_arg("memory", |memory| memory.conflicts_with("data_directory"))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Options {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let named = settings_with_flags().filter_map(|setting| {
            Some((setting.name.to_owned(), matches.get_one::<String>(setting.name)?.clone()))
        });
        Ok(Self {
            file: matches.get_one("config").cloned(),
            flags: matches.get_many("set").into_iter().flatten().cloned().chain(named).collect(),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

fn from_file(path: &Path) -> Result<Assignments> {
    let bytes = std::fs::read(path)?;
    refuse_utf16(&bytes)?;
    let table: toml::Table = without_bom(checked_text(&bytes)?)
        .parse()
        .map_err(|cause| error!(CONFIG_FILE_ERROR, "{cause}"))?;

    let mut assignments = Vec::new();
    for (name, value) in table {
        let text = match value {
            toml::Value::String(text) => text,
            toml::Value::Integer(number) => number.to_string(),
            toml::Value::Float(number) => number.to_string(),
            toml::Value::Boolean(is_on) => is_on.to_string(),
            _ => bail!(
                CONFIG_FILE_ERROR,
                "the value of \"{name}\" must be a string, a number or a Boolean"
            ),
        };
        assignments.push((setting_of(&name), text));
    }
    Ok(assignments)
}

/// Other programs have `HYRAX_*` variables too, so only one that is close to a setting counts as
/// misspelt.
fn from_environment() -> Result<Assignments> {
    let mut found = Vec::new();
    for (variable, value) in std::env::vars_os() {
        let variable = variable.to_string_lossy();
        let Some(name) = variable.strip_prefix("HYRAX_").map(setting_of) else { continue };
        // These two are no settings, and `resolve` reads them.
        if name == "password" || name == "config" {
            continue;
        }
        if settings::definition(&name).is_some() {
            found.push((name, value.to_string_lossy().into_owned()));
        } else if let Some(meant) = nearest_variable(&name) {
            bail!(
                UNDEFINED_OBJECT,
                "unrecognized variable {variable}: perhaps you meant HYRAX_{}",
                meant.to_ascii_uppercase()
            );
        }
    }
    Ok(found)
}

/// The name of a setting, or of another `HYRAX_*` variable, that is spelt almost like `name`.
fn nearest_variable(name: &str) -> Option<&'static str> {
    let is_near = |other: &&str| strsim::damerau_levenshtein(other, name) <= 2;
    settings::nearest(name).or(["password", "config", "listen"].into_iter().find(is_near))
}

impl Options {
    /// Reads the file and the environment, and checks every setting.
    pub fn resolve(self) -> Result<Config> {
        let mut checked = Settings::default();
        let mut config = Config::default();
        for (assignments, origin) in self.sources()? {
            // A folder overrides an earlier source's `memory`, so that asking for one never loses
            // data.
            if assignments.iter().any(|(name, _)| name == "data_directory") {
                checked.set_default("memory", "off", Scope::Server)?;
            }
            for (name, value) in &assignments {
                checked
                    .set_default(name, value, Scope::Server)
                    .map_err(|error| error.during(&origin))?;
            }
            config.settings.extend(assignments);
        }

        if checked.text("memory") == "off" {
            config.data = Some(checked.text("data_directory").into());
        }
        config.port = checked.number("port") as u16;
        config.listen = match checked.text("listen_addresses") {
            "localhost" => Ipv4Addr::LOCALHOST.into(),
            "*" => Ipv4Addr::UNSPECIFIED.into(),
            other => other.parse::<IpAddr>().map_err(|_| {
                error!(INVALID_PARAMETER_VALUE, "cannot listen on \"{other}\": give one IP address")
            })?,
        };
        if let Some(password) = std::env::var_os("HYRAX_PASSWORD") {
            let Ok(password) = password.into_string() else {
                bail!(CONFIG_FILE_ERROR, "HYRAX_PASSWORD is not UTF-8");
            };
            config.password = Some(password);
        }
        Ok(config)
    }

    /// What each source gives, the weakest first, with words that name the source in an error.
    fn sources(self) -> Result<Vec<(Assignments, String)>> {
        let mut sources = Vec::new();
        if let Some(path) = self.file.or(std::env::var("HYRAX_CONFIG").ok()) {
            let origin = format!("in \"{path}\"");
            let assignments = from_file(path.as_ref()).map_err(|error| error.during(&origin))?;
            sources.push((assignments, origin));
        }
        sources.push((from_environment()?, "in a HYRAX_* variable".to_owned()));
        sources.push((self.flags, "on the command line".to_owned()));
        Ok(sources)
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
        sorted.sort_by_key(|setting| setting.name.to_lowercase());
        let mut tables = String::new();
        for (scope, title) in [
            (Scope::Server, "Set at the start"),
            (Scope::Session, "Set at the start or by a session"),
            (Scope::Fixed, "Shown only"),
        ] {
            tables += &format!("\n## {title}\n\n| Name | Default | Meaning |\n|---|---|---|\n");
            for setting in
                sorted.iter().filter(|setting| setting.scope == scope && !setting.is_hint())
            {
                let values = match setting.kind {
                    Kind::Choice(choices) => format!(" One of: {}.", choices.join(", ")),
                    Kind::OnlyDefault => " It takes no other value.".to_owned(),
                    _ => String::new(),
                };
                let who = if setting.is_privileged { " Only a superuser may set it." } else { "" };
                tables += &format!(
                    "| `{}` | {} | {}{values}{who} |\n",
                    setting.name, setting.default, setting.description
                );
            }
        }
        let hints: Vec<_> = sorted
            .iter()
            .filter(|setting| setting.is_hint())
            .map(|setting| format!("`{}`", setting.name))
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
