package operator

import (
	"context"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

// A NodeList is empty for a server that is not part of a cluster.
type NodeList struct {
	Nodes []cluster.Node `json:"nodes"`
}

// ListNodes returns the nodes that have served from the store.
func (o *Operator) ListNodes(ctx context.Context, caller sts.Caller) (NodeList, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionListNodes, nodesTarget); err != nil {
		return NodeList{}, err
	}
	nodes, err := cluster.Nodes(ctx, o.Store)
	return NodeList{Nodes: nodes}, err
}

// ForgetNode removes a node that is gone for good, so that audit queries stop reporting it as out of reach.
func (o *Operator) ForgetNode(ctx context.Context, caller sts.Caller, id string) error {
	if _, err := o.Service.Authorize(ctx, caller, ActionForgetNode, nodesTarget); err != nil {
		return err
	}
	return cluster.Forget(ctx, o.Store, id)
}
