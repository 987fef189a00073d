//! Starts and ends captures. A node runs one at a time.

use super::Controller;
use crate::core::api::{Code, Refusal};
use crate::core::capture::{Capture, CaptureLine, CaptureSession, Sink};
use crate::core::engines::EngineSet;

impl<P: EngineSet> Controller<P> {
    pub fn start_capture(&mut self, capture: &Capture, mut sink: Sink) -> Result<(), Refusal> {
        capture.names().try_for_each(|(field, name)| self.check_presence(field, &name))?;
        capture.find(&self.directory)?;
        if self.capture_session.is_some() {
            return Err(Refusal::new(Code::Busy, "another capture is running"));
        }
        sink(CaptureLine::Start { start_ms: self.journal.millis(self.now) });
        let capture_session =
            CaptureSession::start(capture, &self.directory, &mut self.engines, self.now, sink)?;
        self.capture_session = Some(capture_session);
        Ok(())
    }

    /// Passes on what has been captured, and ends a capture that is over.
    pub(super) fn follow_capture(&mut self) -> Result<(), Refusal> {
        let over = self.capture_session.take_if(|capture_session| capture_session.poll(self.now));
        over.map_or(Ok(()), |capture_session| capture_session.stop(&mut self.engines))
    }
}
