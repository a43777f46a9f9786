//! The flags with which a command asks for isolation.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use flame_sdk::{Client, Isolation, SessionSpec};
use flame_wire::surroundings::Surroundings;

#[derive(clap::Args, Clone, Copy)]
pub struct Confinement {
    /// Run each instance in a sandbox or a microVM
    #[arg(long, value_name = "LEVEL", default_value = "none", hide_default_value = true)]
    #[arg(ignore_case = true, value_parser = one_of(&Isolation::NAMES))]
    pub isolation: Isolation,
    /// Let isolated instances make outbound connections
    #[arg(long)]
    pub network: bool,
}

/// A flag's value, by its name in any letter case.
pub fn one_of<T: Copy + Default + Send + Sync>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|(name, _)| *name)).map(|text| {
        choices
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&text))
            .map(|(_, value)| *value)
            .unwrap_or_default()
    })
}

impl Confinement {
    pub fn session(self, application: impl Into<String>) -> SessionSpec {
        SessionSpec {
            isolation: self.isolation,
            network: self.network,
            ..SessionSpec::new(application)
        }
    }

    /// Whether instances run on this machine with nothing between them and the caller's files.
    pub fn is_beside_caller(self, client: &Client) -> bool {
        client.is_local() && self.isolation == Isolation::None
    }

    /// A session whose commands, where they run beside the caller, start as its own children would.
    pub fn session_for_commands(self, client: &Client, application: impl Into<String>) -> SessionSpec {
        let mut spec = self.session(application);
        if self.is_beside_caller(client) {
            spec.tokens = Surroundings::as_tokens();
        }
        spec
    }
}
