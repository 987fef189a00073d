//! Runs the source of a worker's waker under loom, which tries every order that the memory model
//! allows.

#![allow(clippy::unwrap_used)]

#[allow(dead_code, reason = "a model has no driver")]
#[path = "../src/io/waker.rs"]
mod waker;

use loom::sync::Arc;
use loom::sync::atomic::{self, AtomicUsize, Ordering::Relaxed};

use waker::Waker;

#[test]
fn a_worker_never_sleeps_on_work_without_being_woken() {
    loom::model(|| {
        let (waker, queued) = (Arc::new(Waker::new().unwrap()), Arc::new(AtomicUsize::new(0)));
        let senders = [(); 2].map(|()| {
            let (waker, queued) = (waker.clone(), queued.clone());
            loom::thread::spawn(move || {
                queued.fetch_add(1, Relaxed);
                waker.wake();
            })
        });
        let taken = queued.load(Relaxed);
        let sleeps = waker.may_sleep(|| queued.load(Relaxed) > taken);
        senders.into_iter().for_each(|sender| sender.join().unwrap());
        let was_woken = rustix::io::read(&*waker, &mut [0; 8]).is_ok();
        assert!(!sleeps || taken == 2 || was_woken);
    });
}
