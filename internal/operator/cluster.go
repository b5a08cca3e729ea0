package operator

import (
	"context"
	"errors"
	"io"
	"os"

	"github.com/vouchsafe-sts/vouchsafe/internal/operator/backup"
	"github.com/vouchsafe-sts/vouchsafe/internal/operator/cluster"
	"github.com/vouchsafe-sts/vouchsafe/sts"
)

func service(name string) sts.Target { return sts.Target{ARN: sts.ObjectARN("", "service", name)} }

// A NodeList is empty for a server that stands alone.
type NodeList struct {
	Nodes []cluster.Node `json:"nodes"`
}

// ListNodes returns those that have served from the store.
func (o *Operator) ListNodes(ctx context.Context, caller sts.Caller) (list NodeList, err error) {
	if _, err = o.Service.Authorize(ctx, caller, ActionListNodes, service("nodes")); err == nil {
		list.Nodes, err = cluster.Nodes(ctx, o.Store)
	}
	return list, err
}

// ForgetNode stops audit queries from missing a node that is gone for good.
func (o *Operator) ForgetNode(ctx context.Context, caller sts.Caller, id string) error {
	if _, err := o.Service.Authorize(ctx, caller, ActionForgetNode, service("nodes")); err != nil {
		return err
	}
	return cluster.Forget(ctx, o.Store, id)
}

// Backup returns a file with no name, so that a slow reader holds up no transaction.
func (o *Operator) Backup(ctx context.Context, caller sts.Caller) (io.ReadCloser, error) {
	if _, err := o.Service.Authorize(ctx, caller, ActionBackup, service("backup")); err != nil {
		return nil, err
	}
	file, err := os.CreateTemp(o.DataDir, ".backup-*")
	if err != nil {
		return nil, err
	}
	if err = errors.Join(os.Remove(file.Name()), backup.Write(ctx, o.Store, file, o.Now())); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}
