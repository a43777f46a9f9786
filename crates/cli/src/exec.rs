//! `flmexec`.

use anyhow::{Context, Result};

use crate::builtin::exec::{Printed, Script};
use crate::{batch, output};

/// Run a shell or Python script as tasks
#[derive(clap::Parser)]
#[command(name = "flmexec", version)]
pub struct Exec {
    /// The script's text
    #[arg(short, long)]
    code: String,
    #[arg(short, long, default_value = "shell", value_parser = ["shell", "python"], ignore_case = true)]
    language: String,
    /// A shell's name, or a Python version
    #[arg(short, long)]
    runtime: Option<String>,
    /// How many times to run it
    #[arg(short, long, default_value_t = 10)]
    task_num: usize,
    /// One byte of the script's standard input, as a number; repeat it for more
    #[arg(short, long)]
    input: Option<Vec<u8>>,
    #[command(flatten)]
    confinement: crate::confinement::Confinement,
}

impl Exec {
    pub async fn run(self) -> Result<()> {
        let script = Script {
            language: self.language,
            runtime: self.runtime,
            code: self.code,
            input: self.input,
            ..Script::default()
        };
        let mut task = 0;
        let take = |result: flame_sdk::Result<flame_sdk::Payload>| {
            task += 1;
            let output = result
                .with_context(|| format!("task {task} failed"))?
                .unwrap_or_default();
            output::say(format_args!(
                "Task {task:<10}: {:?}",
                serde_json::from_slice::<Printed>(&output)?.data
            ))
        };
        let client = crate::client::connect(None).await?;
        let (_, took) = batch::run(
            &client,
            self.confinement.session_for_commands(&client, "flmexec"),
            Some(serde_json::to_vec(&script)?.into()),
            self.task_num,
            take,
        )
        .await?;
        batch::say_completed(self.task_num, took)
    }
}
