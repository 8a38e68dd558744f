// Starts Swagger UI. Its validator is off, as that is a service on another host.

window.SwaggerUIBundle({
  url: "openapi.json",
  dom_id: "#reference",
  validatorUrl: null,
});
