package policyengine

import "sync"

// A pooledFrame is a frame with its own copy of the input.
//
// Expressions are closures, so whatever is passed to them escapes to the heap. Passing them a reused copy lets the
// caller's Input stay on its stack, and spares each evaluation its two largest allocations.
// docs/performance.md has what that gains.
type pooledFrame struct {
	frame frame
	input Input
}

var framePool = sync.Pool{New: func() any { return new(pooledFrame) }}

// acquireFrame overwrites all of a frame from the pool, so that nothing of an earlier request can be read.
func acquireFrame(in *Input) *pooledFrame {
	pooled := framePool.Get().(*pooledFrame)
	pooled.input = *in
	pooled.frame = frame{in: &pooled.input}
	return pooled
}

func (p *pooledFrame) release() {
	framePool.Put(p)
}
