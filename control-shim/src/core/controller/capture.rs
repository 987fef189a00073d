//! Starts and ends captures. A node runs one at a time.

use super::Controller;
use crate::core::api::{Code, Refusal};
use crate::core::capture::{Capture, Recorded, Recorder, Sink};
use crate::core::engines::Plane;

impl<P: Plane> Controller<P> {
    pub fn start_capture(&mut self, capture: &Capture, mut sink: Sink) -> Result<(), Refusal> {
        capture.names().try_for_each(|(field, name)| self.check_presence(field, &name))?;
        capture.find(&self.directory)?;
        if self.recorder.is_some() {
            return Err(Refusal::new(Code::Busy, "another capture is running"));
        }
        sink(Recorded::Start { start_ms: self.journal.millis(self.now) });
        let recorder = Recorder::start(capture, &self.directory, &mut self.plane, self.now, sink)?;
        self.recorder = Some(recorder);
        Ok(())
    }

    /// Passes on what has been captured, and ends a capture that is over.
    pub(super) fn follow_capture(&mut self) -> Result<(), Refusal> {
        let over = self.recorder.take_if(|recorder| recorder.poll(self.now));
        over.map_or(Ok(()), |recorder| recorder.stop(&mut self.plane))
    }
}
