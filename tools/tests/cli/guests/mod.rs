//! What only a virtual machine can show. `.ci/guests` boots them, and runs these.

mod clock;
mod power;
mod systemd;
