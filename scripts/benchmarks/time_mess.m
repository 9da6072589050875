% Times the user's copy of M-M.E.S.S. 3.0 on problem.mat in the current folder, and writes result.mat.
given = load('problem.mat');
here = cd(given.folder);
mess_path();
cd(here);
warning('off', 'all');

[oper, opts] = operatormanager(struct(), 'default');
[outputs, inputs] = deal(rows(given.C), columns(given.B));
eqn = struct('type', 'T', 'haveE', true, 'A_', given.A, 'E_', given.E, 'B', given.B, 'C', given.C, ...
             'Q', eye(outputs), 'R', eye(inputs), 'Rinv', eye(inputs), 'L0', given.E' \ given.C', 'D0', eye(outputs));
if isfield(given, 'A_cos')  % the turning flow
    eqn.LTV = true;
    eqn.A_time = @(t) given.A + cos(pi * t) * given.A_cos + sin(pi * t) * given.A_sin;
    eqn.E_time = @(t) given.E;
    eqn.dt_E_time = @(t) 0 * given.E;
    eqn.B_time = @(t) given.B;
    eqn.C_time = @(t) given.C;
    [eqn, opts, oper] = oper.eval_matrix_functions(eqn, opts, oper, given.times(end));
end

% Tolerances that suit a gain of six digits; the line search fails on the heat equation.
opts.norm = 'fro';
opts.adi = struct('maxiter', 200, 'res_tol', 1e-10, 'rel_diff_tol', 1e-16, 'info', 0, ...
                  'compute_sol_fac', true, 'accumulateK', true);
opts.shifts = struct('method', 'projection', 'num_desired', 7);
opts.nm = struct('maxiter', 20, 'res_tol', 1e-8, 'rel_diff_tol', 1e-16, 'info', 0, ...
                 'accumulateRes', true, 'linesearch', false);
opts.(given.scheme) = struct('time_steps', given.times, 'info', 0, 'save_solution', true);

clock = tic();
if strcmp(given.scheme, 'bdf')
    opts.bdf.step = 1;
    out = mess_bdf_dre(eqn, opts, oper);
else
    opts.rosenbrock.stage = 2;
    opts.rosenbrock.gamma = 1 + sqrt(0.5);
    out = mess_rosenbrock_dre(eqn, opts, oper);
end
seconds = toc(clock);

Ks = out.Ks;
numbers = sum(cellfun(@numel, [out.Ls(1:end - 1), out.Ds(1:end - 1)]));
save('-v7', 'result.mat', 'Ks', 'numbers', 'seconds');
