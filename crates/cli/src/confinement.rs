//! The flags with which a command asks for isolation.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use flame_sdk::{Isolation, SessionSpec};

#[derive(clap::Args, Clone, Copy)]
pub struct Confinement {
    /// Run each instance in a sandbox or a microVM
    #[arg(long, value_name = "LEVEL", default_value = "none", hide_default_value = true, ignore_case = true, value_parser = one_of(&Isolation::NAMES))]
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
        SessionSpec { isolation: self.isolation, network: self.network, ..SessionSpec::new(application) }
    }
}
