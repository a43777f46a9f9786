//! Programs that read their input on stdin and print their output.

use anyhow::{Result, ensure};
use flame_sdk::Payload;
use flame_sdk::service::{Failure, Service, SessionContext, TaskContext};

use crate::program::{Program, Running};
use crate::task::failure;

/// A process for each task.
pub struct PerTask(pub Program);

impl Service for PerTask {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        self.0.enter(session).map_err(failure)
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        let mut command = self.0.command();
        let input = task.input().unwrap_or_default();
        command.env("FLAME_TASK_ID", task.id().to_string());
        let mut running = Running::start(command, !input.is_empty()).map_err(failure)?;
        running.finish(task, input).map_err(failure)?;
        Ok(Some(std::mem::take(&mut running.stdout).into()))
    }
}

/// One process, which answers each line with a line. After any failure, the next task gets a new one.
pub struct ByLine {
    program: Program,
    running: Option<Running>,
}

impl ByLine {
    pub fn new(program: Program) -> Self {
        Self {
            program,
            running: None,
        }
    }

    fn take_process(&mut self) -> Result<Running> {
        self.running.take().map_or_else(
            || {
                self.program.count_start();
                Running::start(self.program.command(), true)
            },
            Ok,
        )
    }

    fn exchange(&mut self, task: &TaskContext<'_>) -> Result<Vec<u8>> {
        let input = task.input().unwrap_or_default();
        let input = input.strip_suffix(b"\n").unwrap_or(input);
        ensure!(
            !input.contains(&b'\n'),
            "the input has a line break, and this application takes one line for each task"
        );
        let line = [input, b"\n"].concat();
        let mut running = self.take_process()?;
        let mut rest = &line[..];
        let mut searched = 0;
        let end = loop {
            let has_ended = running.step_for(task, &mut rest)?;
            match running.stdout[searched..].iter().position(|byte| *byte == b'\n') {
                Some(at) if rest.is_empty() || has_ended => break searched + at,
                Some(_) => {}
                None if has_ended => return Err(running.cause_of_death()),
                None => searched = running.stdout.len(),
            }
        };
        // A further line would be taken for the next task's answer.
        ensure!(
            running.stdout.len() == end + 1,
            "the program answered with more than one line"
        );
        let mut answer = std::mem::take(&mut running.stdout);
        answer.truncate(answer[..end].strip_suffix(b"\r").map_or(end, <[u8]>::len));
        self.running = Some(running);
        Ok(answer)
    }
}

impl Service for ByLine {
    fn enter(&mut self, session: &SessionContext) -> Result<(), Failure> {
        self.running = Some(
            self.program
                .enter(session)
                .and_then(|()| self.take_process())
                .map_err(failure)?,
        );
        Ok(())
    }

    fn invoke(&mut self, task: &TaskContext<'_>) -> Result<Payload, Failure> {
        Ok(Some(self.exchange(task).map_err(failure)?.into()))
    }

    fn leave(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.close_stdin();
            running.wait_a_little();
        }
    }
}
