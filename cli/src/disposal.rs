//! Gets the user's word on whether files that leave a drive's list are deleted.

use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use transfer_engine::Disposal;

use crate::args::{DisposalArgs, RunArgs};

/// Neither choice is safe for everybody, so there is no default.
pub fn choose(args: &DisposalArgs, run: &RunArgs) -> Result<Disposal> {
    if let Some(disposal) = args.given() {
        return Ok(disposal);
    }
    if run.dry_run {
        return Ok(Disposal::SetAside);
    }
    if io::stdin().is_terminal() && io::stderr().is_terminal() {
        let question = "Delete the files for good, or set them aside, so that they still travel \
                        with the drive? Type delete or aside: ";
        console::Term::stderr().write_str(question)?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        match answer.trim().to_lowercase().as_str() {
            "delete" => return Ok(Disposal::Delete),
            "aside" => return Ok(Disposal::SetAside),
            _ => {}
        }
    }
    bail!(
        "nothing was changed; say what becomes of the files. --delete destroys them, even if they \
         are the only copies. --set-aside keeps them on the drive, where its recipient can read them"
    )
}
