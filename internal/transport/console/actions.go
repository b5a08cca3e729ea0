package console

import (
	"github.com/vouchsafe-sts/vouchsafe/internal/iam"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/object"
	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

// This file has the buttons of an object's page. The form's field "do" names the action.

// A confirmation is what a destructive action asks first.
type confirmation struct {
	Question string
	Button   string
}

var confirmations = map[string]confirmation{
	"delete": {
		Question: "This cannot be undone. Whatever it allowed ends at once, and whatever it refused is allowed again.",
		Button:   "Delete",
	},
	"rotate": {
		Question: "The key gets a new secret. The old one works for one more hour.",
		Button:   "Rotate",
	},
	"delete-secret": {
		Question: "The secret cannot be brought back. The resource stays.",
		Button:   "Delete the secret",
	},
	"remove-totp": {
		Question: "This person will sign in with a password alone, and their sessions end.",
		Button:   "Remove the second factor",
	},
}

type confirmPage struct {
	confirmation
	Kind string
	Noun string
	ID   string
	ETag string
	Do   string
}

func (r *request) confirm() error {
	kind, err := r.kind()
	asked, known := confirmations[r.param("do")]
	if err != nil || !known {
		return api.Errorf(api.NotFound, "there is no such step")
	}
	entry, err := r.Registry.Get(r.ctx, r.caller, kind, r.param("id"))
	if err != nil {
		return err
	}
	return r.render("confirm", asked.Button+"?", confirmPage{
		confirmation: asked,
		Kind:         kind.Name,
		Noun:         kindNoun(kind),
		ID:           entry.ID,
		ETag:         entry.ETag,
		Do:           r.param("do"),
	})
}

func (r *request) actOnObject() error {
	kind, err := r.kind()
	if err != nil {
		return err
	}
	id := r.param("id")
	// finish returns to the object's page, with the error at a field or else with the notice.
	finish := func(err error, fieldName, notice string) error {
		if err != nil {
			return r.renderObject(r.formWithError(fieldName, err))
		}
		return r.redirect(objectLink(kind.Name, id), notice)
	}
	switch r.param("do") {
	case "delete":
		return r.deleteObject(kind, id)
	case "rotate":
		return r.rotateAPIKey(kind, id)
	case "put-secret":
		err := r.putSecret(id)
		return finish(err, "secret", "The secret is sealed.")
	case "delete-secret":
		err := r.Registry.DeleteSecret(r.ctx, r.caller, id)
		return finish(err, "", "The secret is deleted.")
	case "set-password":
		err := r.SignIn.Reset(r.ctx, r.caller, id, signin.Reset{Password: r.form.Get("password")})
		return finish(err, "password", "The password is set, and this person's sessions have ended.")
	case "remove-totp":
		err := r.SignIn.Reset(r.ctx, r.caller, id, signin.Reset{RemoveTOTP: true})
		return finish(err, "", "The second factor is removed.")
	default:
		return api.Errorf(api.NotFound, "there is no such step")
	}
}

func (r *request) deleteObject(kind *object.Kind, id string) error {
	target := iam.Target{Kind: kind, ID: id, IfMatch: r.param("etag")}
	if err := r.Registry.Delete(r.ctx, r.caller, target); err != nil {
		return r.renderObject(r.formWithError("", err))
	}
	return r.redirect(link("list", "view", kind.Name), "The "+kindNoun(kind)+" "+id+" is deleted.")
}

func (r *request) rotateAPIKey(kind *object.Kind, id string) error {
	rotated, err := r.Registry.RotateKey(r.ctx, r.caller, id, iam.Rotation{})
	if err != nil {
		return r.renderObject(r.formWithError("", err))
	}
	return r.showSaved(kind, rotated, "")
}

func (r *request) putSecret(resource string) error {
	// The page sets this field itself if the resource has no secret yet.
	if r.param("replace") != "true" {
		return api.Errorf(api.InvalidRequest, "tick the box to replace the secret that is there")
	}
	return r.Registry.PutSecret(r.ctx, r.caller, resource, api.Secret{Value: r.multilineParam("secret")})
}
