//! `flame drain`.

use std::time::Duration;

use anyhow::Result;

use crate::output::say;

#[derive(clap::Args)]
pub struct Drain {
    node: String,
    /// Return at once
    #[arg(long)]
    no_wait: bool,
    /// Let the node take work again
    #[arg(long, conflicts_with = "no_wait")]
    undo: bool,
}

impl Drain {
    pub async fn run(self) -> Result<()> {
        let client = crate::client::connect(None).await?;
        let node = &self.node;
        client.set_draining(node, !self.undo).await?;
        if self.undo {
            return say(format_args!("Node <{node}> takes work again."));
        } else if self.no_wait {
            return say(format_args!("Node <{node}> is draining."));
        }
        let mut has_explained = false;
        loop {
            tokio::time::sleep(Duration::from_millis(200)).await;
            let left = client
                .instances()
                .await?
                .iter()
                .filter(|instance| instance.node == *node)
                .count();
            // Until a node is back after a restart, the manager does not know what it is running.
            let is_away = client
                .nodes()
                .await?
                .iter()
                .any(|it| it.spec.name == *node && it.state == flame_sdk::NodeState::Unknown);
            if left == 0 && !is_away {
                return say(format_args!(
                    "Node <{node}> is drained, and its worker can be stopped."
                ));
            } else if !has_explained {
                has_explained = true;
                eprintln!("Waiting for {left} instances to finish their tasks or leases.");
            }
        }
    }
}
