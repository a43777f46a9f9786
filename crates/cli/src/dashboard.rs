//! `flame dashboard`.

use std::process::{Command, Stdio};

use anyhow::Result;
use flame_config::home::{home, variable, write_private};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::output::say;

#[derive(clap::Args)]
pub struct Dashboard {
    /// Print its address, key included, in place of opening it
    #[arg(long)]
    print: bool,
}

impl Dashboard {
    pub async fn run(self) -> Result<()> {
        const KEPT: &percent_encoding::AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
        let client = crate::client::connect(None).await?;
        let page = format!("{}/dashboard/", client.endpoint());
        let key =
            crate::client::http_key(&client).map(|key| format!("#key={}", utf8_percent_encode(&key, KEPT)));
        let signed_in = format!("{page}{}", key.unwrap_or_default());
        if self.print || !open(&signed_in)? {
            say(signed_in)
        } else {
            say(format_args!("Opened {page}"))
        }
    }
}

/// By way of a private file, since other users can read a browser's command line.
fn open(url: &str) -> Result<bool> {
    let has_screen = variable("DISPLAY").or(variable("WAYLAND_DISPLAY")).is_some();
    let Some(browser) = variable("BROWSER").or(has_screen.then(|| "xdg-open".into())) else {
        return Ok(false);
    };
    let path = home().join("run/dashboard.html");
    write_private(
        &path,
        &format!("<!doctype html><meta http-equiv=\"refresh\" content=\"0;url={url}\">\n"),
    )?;
    let started = Command::new(browser)
        .arg(&path)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    let Ok(mut browser) = started else {
        return Ok(false);
    };
    // A browser may stay for hours, but one that cannot start says so at once.
    for _ in 0..25 {
        if let Some(status) = browser.try_wait()? {
            return Ok(status.success());
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    Ok(true)
}
