//! Reads the bodies of requests, within one budget of memory for them all.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use tokio::time::timeout;
use tokio_stream::StreamExt;

use crate::core::api::{Code, Refusal};

const MAX_BODY: usize = 32 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// Each pair is a body size, and the most memory that all bodies may hold once a body up to that
/// size is accepted. Large uploads thus leave room for batches of a few thousand commands, and a
/// small body is never refused. The limit on connections bounds the memory of small bodies.
const BUDGET_LIMITS: [(usize, usize); 3] =
    [(64 << 10, usize::MAX), (2 << 20, 96 << 20), (MAX_BODY, 2 * MAX_BODY)];

/// The bytes that bodies hold, or have announced.
#[derive(Clone, Debug, Default)]
pub struct BodyBudget(Arc<AtomicUsize>);

/// One body's part of the budget, until it is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: BodyBudget,
    size: usize,
}

impl BodyBudget {
    /// Reads a body. Keep the reservation for as long as the body, or anything parsed from it, is
    /// in memory.
    pub async fn read(&self, body: Body) -> Result<(Vec<u8>, Reservation), Refusal> {
        let announced = body.size_hint().lower().try_into().unwrap_or(usize::MAX);
        let (mut chunks, mut reservation) =
            (body.into_data_stream(), Reservation { budget: self.clone(), size: 0 });
        let reading = timeout(BODY_TIMEOUT, collect(&mut chunks, announced, &mut reservation));
        let late = format!("the body did not come within {BODY_TIMEOUT:?}");
        match reading.await.map_err(|_| Refusal::new(Code::InvalidRequest, late))? {
            Ok(bytes) => Ok((bytes, reservation)),
            Err(refusal) => {
                // Discard the rest of the body, since a client that is cut off mid-body may never
                // see the answer.
                if announced <= 4 * MAX_BODY {
                    tokio::spawn(timeout(BODY_TIMEOUT, discard(chunks)));
                }
                Err(refusal)
            }
        }
    }
}

impl Reservation {
    fn grow_to(&mut self, size: usize) -> Result<(), Refusal> {
        let Some(&(_, ceiling)) = BUDGET_LIMITS.iter().find(|(largest, _)| size <= *largest) else {
            let message = format!("a request has at most {} MiB", MAX_BODY >> 20);
            return Err(Refusal::new(Code::TooLarge, message));
        };
        let grown = |used: usize| Some(used + size - self.size).filter(|&used| used <= ceiling);
        self.budget.0.fetch_update(Relaxed, Relaxed, grown).map_err(|_| {
            let cause = "other requests hold the memory for large bodies";
            Refusal::new(Code::Unavailable, format!("{cause}; try again, or send smaller batches"))
        })?;
        self.size = size;
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.size, Relaxed);
    }
}

async fn collect(
    chunks: &mut BodyDataStream,
    announced: usize,
    reservation: &mut Reservation,
) -> Result<Vec<u8>, Refusal> {
    reservation.grow_to(announced)?;
    let mut bytes = Vec::with_capacity(announced);
    while let Some(chunk) = chunks.next().await {
        let broken =
            |error| Refusal::new(Code::InvalidRequest, format!("the body broke off: {error}"));
        let chunk = chunk.map_err(broken)?;
        // A chunked body announces no size.
        if bytes.len() + chunk.len() > reservation.size {
            reservation.grow_to((bytes.len() + chunk.len()).next_power_of_two())?;
            bytes.reserve_exact(reservation.size - bytes.len());
        }
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes)
}

async fn discard(mut chunks: BodyDataStream) {
    while let Some(Ok(_)) = chunks.next().await {}
}
